"""Running chains of either model, and judging them."""

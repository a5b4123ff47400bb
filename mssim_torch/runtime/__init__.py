"""How any kernel gets run. Nothing here names an operation."""

"""One folder for each operation, all of one shape. `docs/architecture.md` describes it."""

"""What every layer needs: arithmetic, failing together, noticing changes, logging choices, and private names."""

"""Looking for a phase that every sweep of the boundary has dropped, and bringing it back."""

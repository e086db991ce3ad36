"""The replaced forces, which stay in the System, and following a user's edits of them."""

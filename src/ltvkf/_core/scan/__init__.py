"""Associative products over time: prefixes, sliding windows and repeated squaring."""

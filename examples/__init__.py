"""Rules and a stream that stand for a user's own."""

"""Speed comparisons between our learners and other ways to run the same rules."""

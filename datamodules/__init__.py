"""The streams that learners train on."""

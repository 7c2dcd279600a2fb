"""`report`: what a network has found in a recording, beside what other methods find."""

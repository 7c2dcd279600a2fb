"""From the description of a run to a learner, a stream and a Trainer."""

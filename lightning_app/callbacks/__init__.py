"""What happens around a learner while it runs. No callback knows a particular learner."""

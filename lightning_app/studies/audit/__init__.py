"""What chapter 2 of Bredenberg (2022) asks of a plasticity rule, measured on any learner."""

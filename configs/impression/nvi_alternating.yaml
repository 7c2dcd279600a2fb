# NVI* under the alternating gate, as in Appendix B.1 of Bredenberg et al. (2021).
seed_everything: 0

model:
  class_path: lit_models.impression.AlternatingNVI
  init_args:
    latents: [20]          # layer sizes above the stimulus; the stimulus size comes from the data
    rate: 1.0e-6           # η
    basal_rate: null       # one rate for all synapses, as in the paper
    trace_decay: 0.9
    baseline_rate: 0.01
    noise: 0.01            # σ
    top_noise: 0.158113883 # √0.025, as in the data
    initial_leak: 0.6
    biases: none
    decoder: identity      # the text has tanh, the published results the identity
    replicas: 1
    backend: auto

data:
  class_path: datamodules.synthetic.LatentProcess
  init_args:
    channels: 100
    latents: 20
    decay: 0.975
    innovation: 0.158113883
    timesteps: 2000000     # the length of a pass
    held_out_steps: 30000

gate:
  schedule: alternating
  open_steps: 2
  closed_steps: 2

trainer:
  max_epochs: 1            # passes

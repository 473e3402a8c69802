# An experiment with a topology, a function and a script of its own. In this folder, run:
#   sudo vnfctl lab config.yaml --topology topology.py --script experiment.py
version: 1
functions:
  censor: {run: {kind: command, argv: [python3, ./censor.py, "{in}", "{out}"]}}
sites: [{switch: s2}]
policies:
  - {name: outbound, match: {src: 10.0.0.1}, chain: [censor], symmetric: true}

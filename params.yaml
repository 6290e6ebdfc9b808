# The demo: named emoji, sized for a laptop's processor. `tessera use PROFILE` applies one of
# profiles/. A key that is left out takes the paper's value; docs/params.md explains the rest.

seed: 0

distributed:
  machines: 1
  processes_per_machine: 1

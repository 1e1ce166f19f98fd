description: The DR loses power with no signal. A standby takes over at once; without one the viewer stays dark.
routers: [core, dr, spare]
hosts: [studio, viewer]
links:
  - [studio, core]
  - [core, dr]
  - [core, spare]
  - {name: lan, nodes: [dr, spare, viewer]}
settings:
  dr: {"PIM/interfaces/interface[interface-id=lan]/config/dr-priority": 10}
streams:
  news: {from: studio, group: 232.1.1.1}
events:
  - 0.5s join viewer news
  - 2s power-off dr
duration: 4s
variants:
  - name: standby off
  - name: standby on
    settings:
      dr: &standby {"PIM/interfaces/interface[interface-id=lan]/standby/config/enabled": true}
      spare: *standby

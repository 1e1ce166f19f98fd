description: Five named channels are monitored on their way to two cities. The link to the north loses packets. Try it with --web.
routers: [headend, core-a, core-b, north, south]
hosts: [studio, north-tv, south-tv]
links:
  - [studio, headend]
  - [headend, core-a]
  - [headend, core-b]
  - {nodes: [core-a, north], loss: 3}
  - [core-a, south]
  - {nodes: [core-b, south], cost: 2}
  - [north, north-tv]
  - [south, south-tv]
settings:
  headend: &names
    MCAST/monitoring/channels:
      channel:
        - config: {name: News, groups: 232.1.1.1}
        - config: {name: Sport, groups: 232.1.1.2}
        - config: {name: Films, groups: 232.1.1.3}
        - config: {name: Radio, groups: 232.1.1.4}
        - config: {name: Quotes, groups: "ff3e::8000:1"}
  core-a: *names
  core-b: *names
  north: *names
  south:
    <<: *names
    "PIM/global/live-live/policies/policy[groups=232.1.1.0/30]/config": {spare-interface: core-b}
streams:
  news: {from: studio, group: 232.1.1.1, rtp: true, size: 1328, rate: 300}
  sport: {from: studio, group: 232.1.1.2, rtp: true, size: 1328, rate: 600}
  films: {from: studio, group: 232.1.1.3, rtp: true, size: 1328, rate: 400}
  radio: {from: studio, group: 232.1.1.4, rtp: true, size: 400, rate: 50}
  quotes: {from: studio, group: "ff3e::8000:1", rate: 200}
events:
  - 0.3s join south-tv news
  - 0.3s join south-tv sport
  - 0.3s join south-tv films
  - 0.3s join south-tv radio
  - 0.3s join south-tv quotes
  - 0.5s join north-tv sport
duration: 2s

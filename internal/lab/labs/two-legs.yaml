description: Two legs that each lose a tenth of an RTP stream, and are 40 ms apart, make one whole stream.
routers: [red, blue, edge]
hosts: [encoder-a, encoder-b, viewer]
links:
  - [encoder-a, red]
  - [encoder-b, blue]
  - {nodes: [red, edge], loss: 10, delay: 5ms}
  - {nodes: [blue, edge], loss: 10, delay: 45ms}
  - [edge, viewer]
settings:
  edge: # the legs are joined ahead of the viewer, since one is there before the other
    "IGMP/interfaces/interface[interface-id=viewer]/static-membership-groups/static-groups[static-group=232.1.1.1]/config/source": 10.0.1.4
streams:
  news: {from: encoder-a, group: 232.1.1.1, rtp: true, spare: {from: encoder-b, group: 232.2.1.1}}
events:
  - 0.5s join viewer news
duration: 3s
variants:
  - name: spare leg off
  - name: spare leg on
    settings:
      edge:
        "MCAST/redundant-streams/stream[group=232.1.1.1][source=10.0.1.4]/config":
          {spare-group: 232.2.1.1, spare-source: 10.0.2.5, mode: RTP_MERGE}

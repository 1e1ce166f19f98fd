description: Named sources stay named through two levels of proxy, beside a listener to all sources but s4.
routers: [core, rp, edge]
proxies: {access: [edge], gw1: [access], gw2: [access], gw3: [access]}
hosts: [s1, s2, s3, s4, s5, s6, pc1, pc2, pc3, stb]
links:
  - {name: studio, nodes: [core, s1, s2, s3, s4, s5, s6]}
  - [core, rp]
  - [rp, edge]
  - [core, edge]
  - [edge, access]
  - [access, gw1]
  - [access, gw2]
  - [access, gw3]
  - [gw1, pc1]
  - {name: home, nodes: [gw2, pc2, pc3]}
  - [gw3, stb]
settings:
  core: &rp
    PIM/global/rendezvous-points/rendezvous-point[address=10.0.3.2]/config/address: 10.0.3.2
  rp: *rp
  edge: *rp
  gw1: &home
    MCAST/boundaries/boundary[interface=access]/config/groups: [239.255.0.0/16]
  gw2: *home
  gw3: *home
streams:
  s1: {from: s1, group: 239.1.1.1, rate: 100}
  s2: {from: s2, group: 239.1.1.1, rate: 100}
  s3: {from: s3, group: 239.1.1.1, rate: 100}
  s4: {from: s4, group: 239.1.1.1, rate: 100}
  s5: {from: s5, group: 239.1.1.1, rate: 100}
  s6: {from: s6, group: 239.1.1.1, rate: 100}
listeners:
  named: {on: pc1, include: [s1, s2]}
  all-but-s4: {on: pc1, exclude: [s4]}
events:
  - 0.5s open named
  - 0.5s join pc2 s5
  - 0.5s join pc3 s3
  - 0.5s join stb s1
  - 1.5s open all-but-s4
duration: 4s

# Two network instances, and translations within one and between them.
network-instances:
  network-instance:
    - name: DEFAULT
      protocols:
        protocol:
          - {identifier: PIM, name: DEFAULT, pim: {interfaces: {interface: [config: {interface-id: eth0, enabled: true}]}}}
      multicast:
        translations:
          translation:
            - config:
                name: sport
                from-instance: red
                outer-groups: 232.1.1.1
                outer-sources: 192.0.2.7
                inner-groups: 239.9.9.1
                inner-sources: 10.9.9.9
                outer-port: 5004
                inner-port: 6000
                ttl: 16
                dscp: 34
                static: true
            - config: {name: provider, interface: eth0, outer-groups: 239.1.0.0/16, inner-groups: 239.2.0.0/16}
    - config: {name: red, type: L3VRF}
      protocols:
        protocol:
          - {identifier: PIM, name: DEFAULT, pim: {interfaces: {interface: [config: {interface-id: eth1, enabled: true}]}}}

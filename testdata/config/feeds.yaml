# The settings of feeds, of ranges of static groups, and of multicast-only routes.
network-instances:
  network-instance:
    - name: DEFAULT
      multicast:
        rpf-table:
          config: {id: 1000}
        rpf-routes:
          rpf-route:
            - config: {prefix: 198.51.100.0/24, next-hop: 10.0.0.2, interface: wan, preference: 200}
      protocols:
        protocol:
          - identifier: PIM
            name: DEFAULT
            pim:
              interfaces:
                interface:
                  - config: {interface-id: wan, enabled: true}
                    feed:
                      config: {send-reports: true, groups: 232.0.0.0/8}
          - identifier: IGMP
            name: DEFAULT
            igmp:
              interfaces:
                interface:
                  - config: {interface-id: wan, enabled: true}
                    static-membership-groups:
                      static-groups:
                        - config: {static-group: 239.1.1.0, group-count: 4}
            mld:
              interfaces:
                interface:
                  - config: {interface-id: lan, enabled: true}
                    static-membership-groups:
                      static-groups:
                        - config: {static-group: "ff0e::1", group-count: 4}

# Every leaf that can be configured, for the router r1 of the network "busy".
system:
  config: {hostname: r1.example.net}
interfaces:
  interface:
    - config: {name: lan, type: ethernetCsmacd, mtu: 1500, description: viewers, enabled: true}
      subinterfaces:
        subinterface:
          - index: 0
            ipv4: {addresses: {address: [config: {ip: 192.0.2.1, prefix-length: 24, type: SECONDARY}]}}
            ipv6: {addresses: {address: [config: {ip: "2001:db8::1", prefix-length: 64, type: GLOBAL_UNICAST}]}}
    - name: lag0
      ethernet: {config: {mac-address: "02:00:00:00:00:10"}}
      aggregation:
        config: {lag-type: LACP, min-links: 1, port-algorithm: I_SID, discard-wrong-conversation: NEVER}
        link-lists: {link-list: [config: {first: 1, last: 9, links: [8, 7]}]}
        services: {service: [config: {isid: 70000, conversation: 5}]}
        portal:
          config:
            {address: "02:00:00:00:00:01", priority: 100, system-number: 1, system-count: 3, gateway-algorithm: S_VID,
             gateway-uplinks: [studio], gateway-delay: 1, takeover-delay: 90, split-rule: false}
          gateway-lists: {gateway-list: [config: {first: 2, last: 4, systems: [2, 1]}]}
          ipps:
            ipp:
              - config: {interface: ipl2, neighbor-system-number: 2, sharing-method: PSEUDOWIRE, encapsulation-id: 16}
              - config: {interface: ipl3, neighbor-system-number: 3, sharing-method: TAG, loop-break: true}
                tags: {tag: [config: {first: 1, last: 2, ipl-vid: 101, network-vid: 201}]}
    - name: member
      ethernet: {config: {aggregate-id: lag0, port-number: 7}}
    - name: lag1
      aggregation: {config: {lag-type: LACP}}
lacp:
  config: {system-priority: 200}
  interfaces:
    interface:
      - config: {name: lag0, interval: FAST, lacp-mode: PASSIVE, fallback: true, fallback-timeout: 30, version: 2, key: 9}
        members: {member: [config: {interface: member, port-priority: 64}]}
      - config: {name: lag1, system-id-mac: "02:00:00:00:00:02", system-priority: 300}
acl:
  acl-sets:
    acl-set:
      - config: {name: ssm, type: ACL_IPV4, description: source-specific}
        acl-entries:
          acl-entry:
            - config: {sequence-id: 5, description: reserved}
              ipv4: {config: {source-address: 232.0.0.0/24}}
              actions: {config: {forwarding-action: DROP}}
            - sequence-id: 10
              ipv4: {config: {source-address: 0.0.0.0/0, destination-address: 232.0.0.0/8}}
              actions: {config: {forwarding-action: ACCEPT}}
      - config: {name: ssm, type: ACL_IPV6}
        acl-entries:
          acl-entry:
            - sequence-id: 10
              ipv6: {config: {source-address: "::/0", destination-address: "ff3e::/32"}}
              actions: {config: {forwarding-action: ACCEPT}}
network-instances:
  network-instance:
    - config: {name: DEFAULT, type: DEFAULT_INSTANCE, description: main, router-id: 192.0.2.1}
      multicast:
        boundaries:
          boundary:
            - config: {interface: wan, groups: [238.0.0.0/8], except-groups: [238.1.0.0/16], sources: [10.0.0.0/8], except-sources: [10.8.0.0/16],
                       direction: OUT, ttl-threshold: 1}
              rules:
                rule:
                  - config: {name: site, groups: ["ff08::/16"], except-groups: ["ff08:1::/32"], sources: ["fd00::/8"], except-sources: ["fd00:8::/32"], direction: IN}
        router-discovery:
          config: {enabled: true, advertisement-interval: 10}
        mtrace:
          config: {enabled: true, clients: [192.0.2.0/24, "2001:db8::/32"], peers: [10.0.2.0/24], rate-limit: 20, prohibited-interfaces: [wan],
                   gateway: true}
        redundant-streams:
          stream:
            - config: {group: 232.7.0.1, source: 10.0.1.4, spare-group: 232.7.1.1, spare-source: 10.0.1.41, spare-interface: studio,
                       spare-neighbor: 10.0.1.2, port: 5004, spare-port: 5004, mode: SEQUENCE_MERGE, maximum-skew: 450, immediate: true,
                       sequence-offset: 10, sequence-length: 7, byte-order: LITTLE_ENDIAN, count-offset: 18, count-length: 1}
            - config: {group: "ff3e::7:1", source: "fd00:1::4", spare-group: "ff3e::7:2", mode: FAILOVER, silence: 100, revert-after: 30}
            - config: {group: 232.7.0.2, source: 10.0.1.4, spare-group: 232.7.1.2, mode: RTP_MERGE}
        monitoring:
          config: {groups: [232.0.0.0/8, 239.0.0.0/8, "ff3e::/32"], silence: 600, loss-threshold: 2, clear-after: 4, table-threshold: 80,
                   neighbor-memory: 600, metric-channels: 500}
          channels:
            channel:
              - config: {name: News, groups: [232.7.0.2], source: 10.0.1.4, kind: RTP, port: 5004, clock-rate: 48000, expected-rate: 4000,
                         rate-tolerance: 10, silence: 100, loss-threshold: 5}
              - config: {name: Quotes, groups: [232.8.0.0/24], kind: SEQUENCE, sequence-offset: 10, sequence-length: 7, byte-order: LITTLE_ENDIAN,
                         count-offset: 18, count-length: 1}
              - config: {name: Radio, groups: [232.9.0.0/24], kind: MPEG_TS}
      protocols:
        protocol:
          - config: {identifier: PIM, name: DEFAULT, enabled: true}
            pim:
              global:
                config: {maximum-groups: 900, maximum-routes: 9000}
                ssm: {config: {ssm-ranges: ssm}}
                rendezvous-points:
                  rendezvous-point:
                    - config: {address: 10.0.3.3, multicast-groups: 239.0.0.0/8, anycast-members: [10.0.2.3]}
                    - config: {address: 10.0.1.99, multicast-groups: 237.0.0.0/8, bidirectional: true}
                bsr:
                  candidate-bsr: {config: {address: 10.0.1.1, priority: 3, hash-mask-length: 28, interval: 1}}
                  candidate-rp: {config: {address: 10.0.2.1, priority: 4, multicast-groups: 238.0.0.0/8, interval: 20, bidirectional: true}}
                auto-rp:
                  listener: {config: {enabled: true, filter-agents: 10.0.0.0/8}}
                  candidate-rp:
                    config: {address: 10.0.2.1, multicast-groups: 235.1.0.0/16, negative-groups: 235.1.1.0/24, interval: 20, hold-time: 70, scope: 8}
                  mapping-agent:
                    config: {address: 10.0.2.1, interval: 30, hold-time: 100, scope: 9}
                    accepted-candidates: {accepted-candidate: [config: {addresses: 10.0.0.0/16, multicast-groups: 235.0.0.0/8}]}
                ipv6:
                  config: {embedded-rp: false}
                  rendezvous-points:
                    rendezvous-point:
                      - config: {address: "fd00:3::3", multicast-groups: "ff0e::/16", anycast-members: ["fd00:2::3"]}
                      - config: {address: "fd00:1::99", multicast-groups: "ff05::/16", bidirectional: true}
                  bsr:
                    candidate-bsr: {config: {address: "fd00:1::1", priority: 3, hash-mask-length: 120, interval: 1}}
                    candidate-rp: {config: {address: "fd00:2::1", priority: 4, multicast-groups: "ff08::/16", interval: 20, bidirectional: true}}
                dense-mode: {config: {multicast-groups: "236.0.0.0/8 ff04::/16", state-refresh-interval: 30}}
                register: {config: {filter-sources: 10.0.0.0/8, filter-routers: 10.0.0.0/16}}
                msdp:
                  config: {originator-id: 10.0.2.1, first-packet: false, cache-time: 300}
                  peers:
                    peer:
                      - config:
                          {address: 10.0.2.3, local-address: 10.0.2.1, enabled: true, password: only for tests, mesh-group: core, default-peer: true,
                           static-rpf: 10.0.0.0/8, sa-limit: 1000, keepalive-interval: 20, hold-time: 70, connect-retry: 1}
                        filter-in:
                          config: {groups: 239.0.0.0/8, except-groups: 239.255.0.0/16, sources: 10.0.0.0/8, except-sources: 10.99.0.0/16, rps: 10.0.0.0/8}
                        filter-out:
                          config: {groups: 239.0.0.0/8, except-groups: 239.255.0.0/16, sources: 10.0.0.0/8, except-sources: 10.99.0.0/16, rps: 10.0.0.0/8}
                spt-policies: {spt-policy: [config: {groups: 239.0.0.0/8, switch: THRESHOLD, threshold: 64}]}
                make-before-break:
                  config:
                    {enabled: false, merge-window: 300, switch-timeout: 6, merge-capacity: 500000, ordered-groups: 239.1.1.0/24,
                     order-buffer: 8192, release-rate: 150}
                live-live: {policies: {policy: [config: {groups: 239.1.1.3/32, spare-interface: studio, spare-neighbor: 10.0.1.2}]}}
                sticky-dr: {config: {hello-option: 36}}
                rp-selection: {config: {skip-unreachable: true}}
                join-attributes: {config: {hello-option: 65101}}
                lhr-discovery:
                  config:
                    {enabled: true, attribute-type: 61, addresses: [10.0.2.1, "fd00:2::1"], changes-only: true, important: true, important-only: true,
                     important-groups: 232.0.0.0/8, important-lhrs: "fd00::/16", maximum-entries: 700, maximum-entries-per-neighbor: 600}
                  accounting: {config: {enabled: true, checkpoint-interval: 5, file-size: 64, files: 3}}
                qos:
                  config:
                    {enabled: true, attribute-type: 62, failure-message-type: 9, maximum-priority: 40, stations: [10.0.1.4, "fd00:1::4"],
                     notify: STATION, release-on-failure: true, notify-allowed: 10.0.0.0/8}
                  policies:
                    policy:
                      - config:
                          {groups: 232.9.9.0/24, minimum-bandwidth: 100, maximum-bandwidth: 200, packet-size: 9000, latency: 800, priority: 34, queue-depth: 64,
                           notify-on-failure: true, continue-on-failure: true}
                  interfaces: {interface: [config: {interface-id: lan, link-bandwidth: 1000000, reservable-bandwidth: 5000, latency: 30, maximum-queue-depth: 500}]}
              interfaces:
                interface:
                  - config:
                      interface-id: lan
                      enabled: true
                      mode: PIM_MODE_SPARSE
                      passive: false
                      dr-priority: 9
                      hello-interval: 20
                      dead-timer: 80
                      join-prune-interval: 50
                      maximum-groups: 800
                      propagation-delay: 400
                      override-interval: 2000
                      advertise-ipv6-addresses: true
                      bsr-border: true
                      off-subnet-neighbors: 198.51.100.0/24
                      connected-sources: 203.0.113.0/24
                      filter-neighbors: 10.0.2.0/24 fe80::/10
                      filter-join-groups: 232.0.0.0/8 ff00::/8
                      filter-join-sources: 10.0.0.0/8 fd00::/8
                    sticky-dr: {config: {enabled: true, wait-time: 50, election: 2}}
                    enable-bfd: {config: {enabled: true, desired-minimum-tx-interval: 200000, required-minimum-receive: 250000, detection-multiplier: 5}}
                    standby: {config: {enabled: true, silence: 30}}
                    tracks:
                      track:
                        - config: {name: uplink, interface: studio}
                        - config: {name: sources, route: 10.0.1.0/24}
                        - config: {name: vrrp, address: "fd00:2::fe", priority-decrement: 1}
                    interface-ref: {config: {interface: lan, subinterface: 0}}
                    ipv6: {config: {enabled: true, dr-priority: 8}}
                  - config: {interface-id: wan, enabled: false}
          - config: {identifier: IGMP, name: DEFAULT}
            igmp:
              global: {ssm: {mappings: {mapping: [config: {source: 10.0.1.4, ssm-ranges: ssm}]}}}
              interfaces:
                interface:
                  - config:
                      interface-id: lan
                      enabled: true
                      version: 3
                      query-interval: 100
                      filter-prefixes: 232.0.0.0/8, 239.0.0.0/8
                      filter-sources: 10.0.0.0/8
                      robustness: 3
                      query-response-interval: 900
                      last-member-query-interval: 300
                      last-member-query-count: 4
                      startup-query-interval: 5
                      startup-query-count: 6
                      other-querier-interval: 400
                      overlap: INCLUDE
                      explicit-tracking: true
                      fast-leave: false
                      maximum-groups: 70
                      maximum-sources: 80
                      accept-tree-hints: true
                      accept-qos: true
                    proxy: {config: {always-forward: true}}
                    interface-ref: {config: {interface: lan, subinterface: 0}}
                    static-membership-groups:
                      static-groups: [config: {static-group: 232.9.9.9, source: 10.0.1.8, sources: [10.0.1.9]}]
                  - config: {interface-id: wan, enabled: true, robustness: 3, require-router-alert: true, off-subnet-senders: 10.0.99.0/24}
                    proxy: {config: {upstream: true, record-format: COMPATIBLE, groups: 239.9.0.0/16, sources: 10.0.0.0/8, priority: 7}}
                    host: {config: {enabled: true}}
            mld:
              global: {ssm: {mappings: {mapping: [config: {source: "fd00:1::4", ssm-ranges: ssm}]}}}
              interfaces:
                interface:
                  - config:
                      interface-id: lan
                      enabled: true
                      version: 2
                      query-interval: 100
                      filter-prefixes: ff3e::/16 ff0e::/16
                      filter-sources: fd00::/16
                      robustness: 3
                      query-response-interval: 900
                      last-member-query-interval: 300
                      last-member-query-count: 4
                      startup-query-interval: 5
                      startup-query-count: 6
                      other-querier-interval: 400
                      overlap: EXCLUDE
                      explicit-tracking: false
                      fast-leave: true
                      maximum-groups: 70
                      maximum-sources: 80
                      accept-tree-hints: true
                      accept-qos: true
                    proxy: {config: {always-forward: true}}
                    static-membership-groups:
                      static-groups: [config: {static-group: "ff3e::9", source: "fd00:1::8", sources: ["fd00:1::9"]}]
                  - config: {interface-id: wan, enabled: true, query-interval: 60}
                    proxy: {config: {upstream: true, record-format: DUAL, groups: "ff0e:9::/32", sources: "fd00::/16", priority: 8}}
                    host: {config: {enabled: true}}
drain:
  config: {enabled: false}
dataplane:
  config: {hold-time: 45, control-packet-rate: 5000, fast-path: true, fast-path-mode: GENERIC}
logging:
  config: {membership: ERROR, pim: WARNING, aggregates: DEBUG, dataplane: ERROR, management: WARNING}

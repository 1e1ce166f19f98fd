# Settings that cannot change alone in everything.yaml, where others depend on them.
lacp: {config: {system-priority: 200}}
interfaces:
  interface:
    - {name: lag0, aggregation: {config: {lag-type: LACP}}}
    - name: lag1
      aggregation:
        portal:
          config: {address: "02:00:00:00:00:01", system-number: 1, system-count: 3}
          ipps: {ipp: [config: {interface: ipl, neighbor-system-number: 2}]}
    - {name: member, ethernet: {config: {aggregate-id: lag0}}}
    - {name: lag2, aggregation: {active-backup: {config: {enabled: true, preferred-member: first, revert-delay: 60}}}}
    - {name: first, ethernet: {config: {aggregate-id: lag2}}}
acl:
  acl-sets:
    acl-set:
      - config: {name: four, type: ACL_IPV4}
        acl-entries: {acl-entry: [{sequence-id: 1, ipv4: {config: {source-address: 232.0.0.0/24}}, actions: {config: {forwarding-action: ACCEPT}}}]}
      - config: {name: six, type: ACL_IPV6}
        acl-entries: {acl-entry: [{sequence-id: 1, ipv6: {config: {source-address: "ff3e::/32"}}, actions: {config: {forwarding-action: ACCEPT}}}]}
      - config: {name: four1, type: ACL_IPV4}
      - config: {name: six1, type: ACL_IPV6}
network-instances:
  network-instance:
    - name: DEFAULT
      protocols:
        protocol:
          - config: {identifier: PIM, name: DEFAULT}
            pim:
              global:
                lhr-discovery: {config: {enabled: true}}
                spt-policies: {spt-policy: [config: {groups: 239.0.0.0/8, switch: NEVER}]}
          - config: {identifier: IGMP, name: DEFAULT}
            igmp:
              global: {ssm: {mappings: {mapping: [config: {source: 10.0.1.4, ssm-ranges: four}]}}}
              interfaces: &links
                interface:
                  - {config: {interface-id: lan, enabled: true, explicit-tracking: true}}
                  - {config: {interface-id: own, enabled: true}, host: {config: {enabled: true}}}
                  - {config: {interface-id: wan, enabled: true}, proxy: {config: {upstream: true}}}
            mld:
              global: {ssm: {mappings: {mapping: [config: {source: "fd00:1::4", ssm-ranges: six}]}}}
              interfaces: *links

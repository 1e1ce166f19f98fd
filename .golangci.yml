version: "2"

linters:
  default: standard
  enable:
    - bidichk
    - copyloopvar
    - depguard
    - durationcheck
    - errchkjson
    - errorlint
    - exhaustive
    - gocognit
    - gocritic
    - intrange
    - modernize
    - nilerr
    - nilnil
    - noctx
    - nolintlint
    - revive
    - unconvert
    - unparam
    - usetesting
    - wastedassign
  settings:
    exhaustive:
      default-signifies-exhaustive: true
    gocognit:
      min-complexity: 35
    nolintlint:
      require-explanation: true
      require-specific: true
    depguard: # imports point one way: see docs/architecture.md
      rules:
        engines-are-pure:
          list-mode: lax
          files:
            - "${base-path}/protocols/**"
            - "${base-path}/internal/router/control/**"
            - "!$test"
          deny:
            - {pkg: os, desc: an engine has no I/O}
            - {pkg: sync, desc: an engine has no lock}
            - {pkg: github.com/coppice-net/coppice/internal/linux, desc: an engine has no I/O}
            - {pkg: github.com/coppice-net/coppice/dataplane, desc: the router carries out what engines return}
        # Only the router and protocols/relay join engines together. The $ leaves each engine's codec free to import.
        engines-are-apart:
          list-mode: lax
          files:
            - "${base-path}/protocols/**"
            - "${base-path}/dataplane/**"
            - "${base-path}/internal/linux/**"
            - "${base-path}/internal/shared/**"
            - "!${base-path}/protocols/relay/**"
            - "!$test"
          deny:
            - {pkg: github.com/coppice-net/coppice/protocols/drcp$, desc: this is an engine}
            - {pkg: github.com/coppice-net/coppice/protocols/bfd$, desc: this is an engine}
            - {pkg: github.com/coppice-net/coppice/protocols/autorp$, desc: this is an engine}
            - {pkg: github.com/coppice-net/coppice/protocols/mrd$, desc: this is an engine}
            - {pkg: github.com/coppice-net/coppice/protocols/msdp$, desc: this is an engine}
            - {pkg: github.com/coppice-net/coppice/protocols/lacp$, desc: this is an engine}
            - {pkg: github.com/coppice-net/coppice/protocols/membership$, desc: this is an engine}
            - {pkg: github.com/coppice-net/coppice/protocols/membership/host$, desc: this is an engine}
            - {pkg: github.com/coppice-net/coppice/protocols/pim$, desc: this is an engine}
            - {pkg: github.com/coppice-net/coppice/protocols/proxy$, desc: this is an engine}
            - {pkg: github.com/coppice-net/coppice/protocols/relay$, desc: this is an engine}
        relay-joins-only-lacp-and-drcp:
          list-mode: lax
          files:
            - "${base-path}/protocols/relay/**"
            - "!$test"
          deny:
            - {pkg: github.com/coppice-net/coppice/protocols/membership, desc: this is a multicast engine}
            - {pkg: github.com/coppice-net/coppice/protocols/pim, desc: this is a multicast engine}
            - {pkg: github.com/coppice-net/coppice/protocols/proxy, desc: this is a multicast engine}
        only-the-server-runs-the-router:
          list-mode: lax
          files:
            - "${base-path}/cmd/**"
            - "${base-path}/protocols/**"
            - "${base-path}/dataplane/**"
            - "${base-path}/listener/**"
            - "${base-path}/internal/lab/**"
            - "${base-path}/internal/linux/**"
            - "${base-path}/internal/manage/**"
            - "${base-path}/internal/shared/**"
            - "!$test"
          deny:
            - {pkg: github.com/coppice-net/coppice/internal/router, desc: imports point from the server to the router and on down}
        yang-stays-at-the-edge:
          list-mode: lax
          files:
            - "${base-path}/protocols/**"
            - "${base-path}/dataplane/**"
            - "${base-path}/internal/router/**"
            - "${base-path}/internal/linux/**"
            - "${base-path}/internal/shared/**"
          deny:
            - {pkg: github.com/coppice-net/coppice/gen, desc: only the server knows both YANG and the engines}
            - {pkg: github.com/coppice-net/coppice/yang, desc: only the server knows both YANG and the engines}
            - {pkg: github.com/coppice-net/coppice/internal/manage, desc: only the server knows both YANG and the engines}
            - {pkg: github.com/coppice-net/coppice/server, desc: imports point from the server down}
        clients-use-gnmi:
          list-mode: lax
          files:
            - "${base-path}/internal/lab/**"
            - "${base-path}/internal/manage/**"
            - "${base-path}/listener/**"
            - "!$test"
          deny:
            - {pkg: github.com/coppice-net/coppice/server, desc: only the command runs the server}
  exclusions:
    presets: [std-error-handling]
    rules:
      - {path: _test\.go, linters: [unparam], text: always receives} # a test names the node that it acts on

formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [github.com/coppice-net/coppice]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0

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
          files: ["**/protocols/**", "**/internal/router/control/**", "!$test"]
          deny:
            - {pkg: os, desc: an engine has no I/O}
            - {pkg: sync, desc: an engine has no lock}
            - {pkg: github.com/coppice-net/coppice/dataplane, desc: the router carries out what engines return}
        yang-stays-at-the-edge:
          list-mode: lax
          files: ["**/protocols/**", "**/internal/router/**", "**/dataplane/**", "**/internal/linux/**"]
          deny:
            - {pkg: github.com/coppice-net/coppice/gen, desc: only the server knows both YANG and the engines}
            - {pkg: github.com/coppice-net/coppice/internal/manage, desc: only the server knows both YANG and the engines}
            - {pkg: github.com/coppice-net/coppice/server, desc: imports point from the server down}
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

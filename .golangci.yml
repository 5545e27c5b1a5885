version: "2"
linters:
  default: standard
  enable:
    - copyloopvar
    - depguard
    - errorlint
    - misspell
    - nolintlint
    - revive
    - unconvert
    - usestdlibvars
  settings:
    # Imports run downwards only. Each rule names a layer, from the top, and refuses it
    # to all files but tests and the folders at or above it. So a new package belongs to
    # the layer of its folder, and a new folder may import only the leaves: instance,
    # reduction, internal/message and internal/text.
    depguard:
      rules:
        test:
          files:
            - "!$test"
            - "!${base-path}/internal/test/**"
          deny:
            - { pkg: github.com/dbft/dbft/internal/test, desc: it is for tests only }
        lab:
          files:
            - "!$test"
            - "!${base-path}/{internal/test,cmd,bench,internal/lab}/**"
          deny:
            - { pkg: github.com/dbft/dbft/bench, desc: &upwards imports run downwards only }
            - { pkg: github.com/dbft/dbft/internal/lab, desc: *upwards }
        service:
          files:
            - "!$test"
            - "!${base-path}/{internal/test,cmd,bench,internal/lab,examples,service,internal/service,client,metrics}/**"
          deny:
            - { pkg: github.com/dbft/dbft/internal/service, desc: *upwards }
            - { pkg: github.com/dbft/dbft/client, desc: *upwards }
            - { pkg: github.com/dbft/dbft/service, desc: *upwards }
            - { pkg: github.com/dbft/dbft/metrics, desc: *upwards }
        dbft:
          files:
            - "!$test"
            - "!${base-path}/{internal/test,cmd,bench,internal/lab,examples,service,internal/service,client,metrics}/**"
          deny:
            - { pkg: github.com/dbft/dbft$, desc: *upwards }
        actors:
          files:
            - "!$test"
            - "!${base-path}/*.go"
            - "!${base-path}/{internal/test,cmd,bench,internal/lab,examples,service,internal/service,client,metrics,actors}/**"
          deny:
            - { pkg: github.com/dbft/dbft/actors, desc: *upwards }
        node:
          files:
            - "!$test"
            - "!${base-path}/*.go"
            - "!${base-path}/{internal/test,cmd,bench,internal/lab,examples,service,internal/service,client,metrics,actors,internal/node}/**"
          deny:
            - { pkg: github.com/dbft/dbft/internal/node, desc: *upwards }
        wire:
          files:
            - "!$test"
            - "!${base-path}/*.go"
            - "!${base-path}/{internal/test,cmd,bench,internal/lab,examples,service,internal/service,client,metrics,actors,internal/node,wire}/**"
          deny:
            - { pkg: github.com/dbft/dbft/wire, desc: *upwards }
        pure:
          files:
            - "${base-path}/{instance,reduction,internal/message,internal/node}/**"
            - "!${base-path}/internal/node/store/**"
            - "!${base-path}/internal/node/snapshot/shelf.go"
            - "!$test"
          deny:
            - { pkg: github.com/dbft/dbft/wire, desc: its message types are in internal/message }
            - { pkg: github.com/quic-go, desc: &impure "pure code has no socket, file, lock or actor" }
            - { pkg: github.com/asynkron/protoactor-go, desc: *impure }
            - { pkg: net, desc: *impure }
            - { pkg: os, desc: *impure }
            - { pkg: sync, desc: *impure }
        examples:
          files:
            - "${base-path}/examples/**"
            - "!$test"
          deny:
            - { pkg: github.com/dbft/dbft/internal, desc: an example must compile in another module }
  exclusions:
    presets:
      - std-error-handling
formatters:
  enable:
    - gofmt

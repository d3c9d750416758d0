"""`python -m vadmux.node.probe`, as containers run it."""

from vadmux.node.ops.probe import main

if __name__ == "__main__":
    main()

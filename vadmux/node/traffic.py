"""`python -m vadmux.node.traffic`, as containers run it."""

from vadmux.node.data.traffic import main

if __name__ == "__main__":
    main()

"""`python -m swa_jax` is the `swa-jax` command."""

from swa_jax._cli import main

if __name__ == "__main__":
    main()

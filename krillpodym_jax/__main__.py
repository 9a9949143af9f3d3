from krillpodym_jax.cli import main

main()

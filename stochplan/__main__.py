from stochplan.cli import main

main()

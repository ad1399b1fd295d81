from qmcmd.cli.main import main

main()

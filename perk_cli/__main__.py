from perk_cli.commands.main import main

main()

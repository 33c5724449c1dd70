from pp_cpts.cli.commands import main

if __name__ == "__main__":
    main()

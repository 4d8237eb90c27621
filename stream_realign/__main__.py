from stream_realign._cli.main import main

main()

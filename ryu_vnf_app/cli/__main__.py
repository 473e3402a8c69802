from ryu_vnf_app.cli.main import main

raise SystemExit(main())

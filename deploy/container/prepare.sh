#!/bin/sh
# Fills the working folder with the three-tank example, identified and addressed for compose.yaml.
set -eu
[ -e prepared ] && exit 0
rm -f service.toml
hybridloop init .
hybridloop simulate rig.toml --step-test --offline --out step-test.csv
hybridloop identify model.toml step-test.csv --out bundles/v1
sed -i 's|127.0.0.1:4840|simulator:4840|; s|127.0.0.1:9108|0.0.0.0:9108|' service.toml
touch prepared

"""What every package needs and none owns: errors, safe files, checked TOML and HTML pages."""

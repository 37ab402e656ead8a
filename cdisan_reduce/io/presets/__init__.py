"""Camera presets: one TOML file each, holding a ``[cards]`` table."""

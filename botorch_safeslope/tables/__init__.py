"""Tables, TOML files and typed values, as people save and type them."""

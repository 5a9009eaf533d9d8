"""The store of constants. Only `address` may be imported before a store is really used."""

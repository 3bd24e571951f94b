"""OPC UA: tags, the client that reads and writes them, and a server for simulated plants."""

"""Events in a Kafka topic: reading them in a watch, sending them, and a broker to try it on."""

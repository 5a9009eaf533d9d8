"""Flink and Spark."""

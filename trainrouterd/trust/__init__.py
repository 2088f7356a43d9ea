"""Certificates, and the handshakes that turn them into keys."""

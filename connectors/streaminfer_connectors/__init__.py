"""Sources of Arrow record batches. Import them from `streaminfer.connectors`."""

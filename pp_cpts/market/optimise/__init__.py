"""The ways to a tariff: the optimiser, AEM and the iteration to DLMPs."""

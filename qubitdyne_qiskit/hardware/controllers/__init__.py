"""Programs for laboratory controllers: QUA and LabOne Q."""

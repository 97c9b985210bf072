"""`esl check`: how well a rig measures a flat wall."""

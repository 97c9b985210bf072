"""Where live results go: the stream, the recorder, the projector and the viewer."""

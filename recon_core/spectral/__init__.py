"""Operations along the time axis of a signal."""

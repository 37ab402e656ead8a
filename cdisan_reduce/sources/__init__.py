"""Where sets come from: files in any layout, an array, or a live stream."""

"""From moments to images, their variance and their mask."""

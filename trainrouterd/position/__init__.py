"""Where the train is: line, kilometre post and direction."""

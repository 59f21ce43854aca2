# Any setting in docs/node.md can follow the preset.
/**:
  ros__parameters:
    preset: hd

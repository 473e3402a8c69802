graph [
  label "Alps"
  node [ id 0 label "Zürich" Longitude 8.54 Latitude 47.37 ]
  node [ id 1 label "Genève" Longitude 6.14 Latitude 46.2 ]
  node [ id 2 label "None" ]
  node [ id 3 label "None" ]
  node [ id 4 label "Milano &amp; Como" Longitude 9.19 Latitude 45.46 ]
  edge [ source 0 target 1 LinkSpeedRaw 1000000000.0 ]
  edge [ source 1 target 0 LinkSpeedRaw 2500000000.0 ]
  edge [ source 0 target 2 ]
  edge [ source 2 target 4 ]
  edge [ source 2 target 3 ]
  edge [ source 4 target 4 ]
]

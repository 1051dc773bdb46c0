project('suite', 'c')

foreach status : ['0', '3', '4', '77']
  test('test' + status, executable('test' + status, 'test.c', c_args: '-DTEST=' + status))
endforeach

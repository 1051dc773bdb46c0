# What gdb is told before it connects. @FOLDER@ is ditto's folder for the session.

set sysroot @FOLDER@/root
# A slow answer is a long replay, never a lost packet.
set remotetimeout 3600
set unwindonsignal on
# The trace delivers the signals. gdb would only warn that it cannot when going backwards.
handle SIGABRT SIGSEGV SIGBUS SIGFPE SIGILL nopass

# gdb is not told when a monitor command moves the replay, so ditto leaves it something to do afterwards.
define hookpost-monitor
  source @FOLDER@/after-monitor.gdb
end

# Once a result has been printed, the copy in which its calls ran can go.
define hookpost-print
  if $_thread
    monitor end-call
  end
end
define hookpost-call
  hookpost-print
end
define hookpost-printf
  hookpost-print
end
define hookpost-output
  hookpost-print
end

target remote @FOLDER@/socket

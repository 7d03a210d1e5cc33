@echo off
rem The jobguard command for an admitted job's steps on Windows. The work folder is usually inside the runner's.
setlocal
set NoDefaultCurrentDirectoryInExePath=1
rem NODE_OPTIONS can load the job's modules into Node.
set NODE_OPTIONS=
set JOBGUARD_NODE=node
for %%v in (20 24) do if exist "%RUNNER_TEMP%\..\..\externals\node%%v\bin\node.exe" set JOBGUARD_NODE=%RUNNER_TEMP%\..\..\externals\node%%v\bin\node.exe
"%JOBGUARD_NODE%" "%~dp0..\dist\jobguard.js" %*
